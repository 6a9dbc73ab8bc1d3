"""The length over which each variable changes f as much as any other."""
