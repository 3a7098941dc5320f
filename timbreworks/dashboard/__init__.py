"""The local dashboard: pages drawn from run folders, served or exported. It imports no torch."""
