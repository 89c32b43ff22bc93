"""`dm.fit`, and the methods of its result."""
