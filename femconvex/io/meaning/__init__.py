"""What a file's named arrays mean. One step for every format, and for planes and traces alike.

``selection`` picks the arrays, ``placement`` lays them on each other, ``quantities`` applies their units,
``gridding`` and ``spectra`` make sweeps of them, and ``geometry`` a scan. ``recording`` runs these in turn.
"""
