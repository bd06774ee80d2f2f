"""Other libraries' containers, recognised without importing them."""
