"""Checks on single arguments, and the warning class. The parts and every layer above them use these."""
