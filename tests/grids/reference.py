"""Every rule written plainly, a number to a cell, with nothing borrowed from the package."""

from dataclasses import dataclass

import numpy as np

EMPTY, PREY, PREDATOR = 0, 1, 2
DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1))


def elementary_step(row, rule):
    return (rule >> (4 * np.roll(row, 1) + 2 * row + np.roll(row, -1)).astype(int)) & 1


def moore_count(mask):
    shifts = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]
    return sum(np.roll(mask, shift, (0, 1)).astype(int) for shift in shifts)


def deterministic_step(cells):
    prey, predators = moore_count(cells == PREY), moore_count(cells == PREDATOR)
    from_empty = np.where((predators == 0) & (prey > 0), PREY, EMPTY)
    from_prey = np.where(predators > 0, PREDATOR, PREY)
    return np.choose(cells, [from_empty, from_prey, np.where(prey == 0, EMPTY, PREDATOR)])


def stochastic_step(cells, caught):
    """`caught` marks the prey that would not escape."""
    prey, predators = moore_count(cells == PREY), moore_count(cells == PREDATOR)
    from_empty = np.where((predators >= 2) & (prey >= 1), PREDATOR, np.where(prey >= 2, PREY, EMPTY))
    return np.choose(cells, [from_empty, np.where((predators > 0) & caught, PREDATOR, PREY), EMPTY])


def gray_scott_step(a, b, diffusion_a, diffusion_b, feed, kill):
    def laplacian(u):
        return sum(np.roll(u, shift, axis) for shift in (-1, 1) for axis in (0, 1)) - 4 * u

    return (
        a + diffusion_a * laplacian(a) - a * b**2 + feed * (1 - a),
        b + diffusion_b * laplacian(b) + a * b**2 - (feed + kill) * b,
    )


@dataclass
class Animal:
    kind: int
    age: int
    hunger: int = 0


@dataclass
class Wator:
    """Animals as objects, by their (y, x), that act one at a time."""

    shape: tuple
    animals: dict
    breed: dict
    starve: int

    def places(self, kind):
        return [place for place, animal in self.animals.items() if animal.kind == kind]

    def cells(self):
        cells = np.zeros(self.shape, np.uint8)
        for place, animal in self.animals.items():
            cells[place] = animal.kind
        return cells

    def act(self, place, pick):
        """`pick` is given the numbers of the allowed directions, perhaps none, and returns one or None."""
        animal, (y, x), (height, width) = self.animals[place], place, self.shape
        beside = [((y + dy) % height, (x + dx) % width) for dx, dy in DIRECTIONS]
        kinds = [self.animals[cell].kind if cell in self.animals else EMPTY for cell in beside]
        animal.age += 1
        wanted = PREY if animal.kind == PREDATOR and PREY in kinds else EMPTY
        if animal.kind == PREDATOR:
            animal.hunger = 0 if wanted == PREY else animal.hunger + 1
            if animal.hunger >= self.starve:
                del self.animals[place]
                pick([])
                return
        direction = pick([number for number, kind in enumerate(kinds) if kind == wanted])
        if direction is not None:
            self.animals[beside[direction]] = self.animals.pop(place)
            if animal.age >= self.breed[animal.kind]:
                animal.age = 0
                self.animals[place] = Animal(animal.kind, 0)

    def random_step(self, random):
        for kind in (PREY, PREDATOR):
            places = self.places(kind)
            random.shuffle(places)
            for place in places:
                self.act(place, lambda allowed: random.choice(allowed) if allowed else None)
