"""How far the true SOC may lie from the reported one. One policy per file."""
