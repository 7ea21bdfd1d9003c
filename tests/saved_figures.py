"""Looking into the Matplotlib figures that a test saves."""


def images(figure, title):
    return [axes.images[0] for axes in figure.axes if axes.get_title().startswith(title)]


def value_at(image, x, y):
    left, right, bottom, top = image.get_extent()
    values = image.get_array()[:: 1 if image.origin == "lower" else -1]
    rows, columns = values.shape[:2]
    return values[int((y - bottom) / (top - bottom) * rows), int((x - left) / (right - left) * columns)]


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


def labels(axes):
    """Each label's text, and the point that it names."""
    to_data = axes.transAxes + axes.transData.inverted()
    return {text.get_text(): to_data.transform(text.xy) for text in axes.texts}
