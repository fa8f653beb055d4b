"""The input decks of Abaqus and Nastran, in which a mesh stands among other entries."""
