"""What the tests in a browser share."""

STUDY = "not an authorised switching order"


def box_in_view(find):
    return [float(x) for x in find("#diagram")[0].get_dom_attribute("viewBox").split()]


def overlap(one, other):
    sides = (("x", "width"), ("y", "height"))
    return all(one[at] < other[at] + other[n] and other[at] < one[at] + one[n] for at, n in sides)
