"""The files of microscopes' own programs. They are only read, a plane or a tile at a time."""
