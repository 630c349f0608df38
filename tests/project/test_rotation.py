from rotation import shuffled


def test_every_slow_test_gets_its_turn():
    names = [f"test_{i}" for i in range(30)] + [f"test_many[{i}]" for i in range(100)]
    assert shuffled(names, "a") == shuffled(names[::-1], "a") != shuffled(names, "b")
    shares = [shuffled(names, seed)[:20] for seed in range(300)]
    assert set().union(*shares) == set(names)
    assert sum("[" in name for share in shares for name in share) < 300 * 20 / 2
