"""An emulated LFP battery whose true SOC is known."""
