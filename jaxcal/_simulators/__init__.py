"""Functions, black boxes and emulators, behind the one interface in `interface`."""
