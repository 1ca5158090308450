"""How good the restoration is, and the fit of its constants."""
