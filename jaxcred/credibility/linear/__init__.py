"""Bühlmann-Straub, Jewell and Hachemeister on long tables."""
