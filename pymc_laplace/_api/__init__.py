"""The entrances: they check arguments, run the layers below, and warn."""
