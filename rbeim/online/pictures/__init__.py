"""A field on its display mesh: plots, and files for ParaView."""
