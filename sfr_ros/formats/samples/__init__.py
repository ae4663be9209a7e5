"""Recordings and impulse responses as lab tools save them: tables of samples with a rate."""
