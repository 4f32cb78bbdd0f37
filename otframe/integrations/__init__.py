"""Bridges to other libraries. Import the module that you need: none is loaded with otframe."""
