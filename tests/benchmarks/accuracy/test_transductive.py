from benchmarks.accuracy import transductive


def test_the_comparison_prints_each_table(capsys):
    options = ["--data", "digits/pixels", "--shots", "1", "--baselines", "BD-CSPN"]
    transductive.main(["--episodes", "50", "--few", "5", *options])
    printed = capsys.readouterr().out
    assert printed.count("### ") == 3
    gaps = [line.split("|")[2].split()[0] for line in printed.splitlines() if "| best (" in line]
    assert len(gaps) == 2
    assert all(float(gap) < 0 for gap in gaps)
