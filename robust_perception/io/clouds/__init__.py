"""Point-cloud files.

Open3D 0.20 is not used for them, as it returns wrong points without an exception: zeros for a binary PCD
in float64, zeros or stale memory for a PCD or PLY that is cut short, and wrong digits for text among numbers
or for mixed line ends. Catching those takes a parser of the header and the body, which is most of a reader.
"""
