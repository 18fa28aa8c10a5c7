"""An attribution study, by World Weather Attribution's protocol (Philip et al., 2020).

`sources.py` makes the fits comparable, `study.py` asks and rates them, `synthesis.py` joins their
answers, and `sentences.py` puts the result into words.
"""
