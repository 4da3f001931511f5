from benchmarks.accuracy import labels


def test_the_audit_of_iris_finds_the_planted_labels():
    judge = "`audit`"
    row = labels.tables(["iris"], rows=150, seed=0, judges=[judge]).splitlines()[-1]
    auroc, f1 = map(float, row.split("|")[2:4])
    assert auroc > 95
    assert f1 > 80
