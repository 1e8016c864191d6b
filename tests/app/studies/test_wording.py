from epistock.studies.wording import chance


def test_a_chance_near_either_end_keeps_its_tenths_and_never_rounds_to_certainty():
    shown = [chance(each) for each in (0, 0.001, 5 / 200, 0.1 + 0.2, 1 / 3, 0.975, 0.9999, 1)]
    assert shown == ["0%", "<1%", "2.5%", "30%", "33%", "97.5%", ">99%", "100%"]
