"""What a second core adds to a fit with a limit in time."""

import common

import bobop


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--sets", nargs="+", default=["silicon", "barium-titanate", "ethanol"])
    parser.add_argument("--max-time", default="40s")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.sets:
        frames = bobop.read_dataset(common.data_path(arguments.data, name, "train"))
        bobop.fit(frames[:20], epochs=1, progress=False)  # or the first fit would pay for imports
        one, two = (
            bobop.fit(frames, max_time=arguments.max_time, threads=threads, progress=False)
            for threads in (1, 2)
        )
        results = [model.provenance["fit"]["result"] for model in (one, two)]
        epochs = [result["epoch"] for result in results]
        errors = [result["valid_force_rmse"] for result in results]
        rows.append([name, *epochs, epochs[1] / epochs[0], *errors])
    headings = ["data", "epochs, one core", "two", "ratio", "validation meV/Å, one core", "two"]
    common.print_table(headings, rows)


if __name__ == "__main__":
    main()
