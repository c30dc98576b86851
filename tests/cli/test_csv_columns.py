from jecga._store.files import distinct


def test_only_a_variable_whose_name_is_taken_is_renamed():
    assert distinct(["seed", "error"], ["x", "feasible"]) == ["seed", "error", "x", "feasible"]
    assert distinct(["seed", "error"], ["error", "seed", "variables.seed", "a.b", "a.b"])[2:] == [
        "variables.error",
        "variables.variables.seed",
        "variables.seed",
        "a.b",
        "variables.a.b",
    ]
