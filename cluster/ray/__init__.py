"""Starting, joining and dividing a Ray cluster."""
