"""The entry points, and each public class of results."""
