"""Radios behind one protocol, and recordings. Nothing here knows of LoRa."""
