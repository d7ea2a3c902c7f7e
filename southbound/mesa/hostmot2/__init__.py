"""`mesa-hostmot2`: up to 32 remotes behind an FPGA card."""
