"""A first answer waits for each equation, so no program may grow unnoticed."""

from benchmarks.equations import copies_under_jit, program_sizes

# About a tenth above the equations in docs/evidence/performance.md, and the simulator's copies.
MOST = {
    "pick_starts": (165, 1),
    "race": (1900, 3),
    "examine": (960, 3),
    "_judged": (220, 0),
    "_conclude": (115, 0),
    "build_basis": (100, 0),
    "decompose": (280, 0),
    "smooth": (370, 0),
    "_independent": (215, 0),
    "_prepare": (795, 0),
    "Scheme.draw": (345, 0),
    "_refit_one": (1710, 3),
    "Scheme.finish": (350, 0),
    "geometry": (390, 0),
    "_p_value": (980, 0),
    "_alternate": (1000, 1),
    "_responses": (205, 0),
    "_draw": (770, 0),
    "_linearise": (125, 1),
    "_predict": (400, 0),
}


def test_no_program_of_a_first_answer_has_grown():
    sizes = program_sizes()
    assert set(sizes) == set(MOST)
    for name, (equations, simulators) in MOST.items():
        assert 0 < sizes[name].equations <= equations, name
        assert sizes[name].simulators == simulators, name


def test_a_traced_fit_holds_few_copies_of_the_simulator():
    assert copies_under_jit(check=False) == 3
    assert copies_under_jit(check=True) == 15
