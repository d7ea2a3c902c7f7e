"""The Moore Model 320 Independent Computer Interface (ICI), and the stations on its Local Instrument Link."""
