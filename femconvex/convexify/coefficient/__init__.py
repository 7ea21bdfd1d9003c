"""The coefficient inverse problem: convexify, then fit."""
