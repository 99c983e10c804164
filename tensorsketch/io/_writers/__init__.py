"""One file for each format that a full array is written in. `formats` has the table of them."""
