"""The tables of a result, its folder, and its comparison with a previous result."""
