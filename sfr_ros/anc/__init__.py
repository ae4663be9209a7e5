"""Active noise control. Virtual microphones need nothing in here."""
