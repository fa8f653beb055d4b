"""The gallery: one short file a problem, each defining `problem`."""
