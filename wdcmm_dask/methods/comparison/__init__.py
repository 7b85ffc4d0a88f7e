"""The methods that the paper compares ScD with, on the same eigensolver."""
