"""Telling people of alarms and blind streams: in words, with a picture, through Apprise."""
