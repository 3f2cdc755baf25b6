"""The general filter and its reverse, and the arrays that they work on."""
