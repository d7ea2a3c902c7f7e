"""`comm900-arcnet`: PiCs on ARCNET. The frames and the points are those of the serial driver."""
