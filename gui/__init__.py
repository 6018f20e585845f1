"""The lab window: shows events and sends commands."""
