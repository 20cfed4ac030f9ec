"""What a driver sees of the emulator: the inverter, its point maps and its servers."""
