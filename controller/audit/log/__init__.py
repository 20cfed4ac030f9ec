"""From the files that historians and home systems export to readings in time order."""
