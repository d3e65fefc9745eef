"""The main figures of the three papers, redrawn from skot's implementations."""

from matplotlib.figure import Figure


def draw(path, panels):
    """Save one log-log panel for each title, x label and mapping from names to curves."""
    figure = Figure(figsize=(4.2 * len(panels), 3.6), layout="constrained")
    for axes, (title, x_label, curves) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for name, (x, y) in curves.items():
            axes.loglog(x, y, label=name)
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(x_label)
        axes.legend(fontsize=7)
    figure.savefig(path, dpi=80)
    return f"![The figures, redrawn]({path.name})"
