"""The check that every codec's stream decoder gets."""


def decodes_however_split(make_feed, sample, expected):
    """`make_feed()` gives a new function from bytes to a list of messages.

    The sample is fed whole, byte by byte, cut at each place, and with another after it.
    """
    assert make_feed()(sample) == [expected]
    feed = make_feed()
    assert [message for byte in sample for message in feed(bytes([byte]))] == [expected]
    for cut in range(1, len(sample)):
        feed = make_feed()
        assert feed(sample[:cut]) + feed(sample[cut:]) == [expected], f"cut at {cut}"
    assert make_feed()(sample + sample) == [expected, expected]
