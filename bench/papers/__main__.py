from bench.papers import count, directions, tucker, two_sided
from bench.papers.common import main

main(
    {
        script.__name__.rpartition(".")[2]: script.run
        for script in (directions, tucker, count, two_sided)
    }
)
