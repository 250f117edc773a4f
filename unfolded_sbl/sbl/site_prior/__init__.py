"""A site's remembered paths, as the start and the prior of the layers. Users near each other share their paths.

    captures.py     the remembered paths, in the coordinates of the problem
    power_map.py    one scan of y, in which they are looked up
    shortlist.py    which few captures may be this user's neighbours
    recall.py       the evidence of each of those, and their paths pooled by it
    start.py        the state that holds the pooled paths, and the user's own as newcomers
    layers.py       the layers, in which each atom is drawn back to what was remembered

`fallbacks/remembered.py` runs them, and weighs their answer against the one without the site.
"""
