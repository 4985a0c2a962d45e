// Runs a program under a clock by which each step of an actor fills a turn of the event loop.
let now = 0;
performance.now = () => (now += 10);

await import(process.argv[2]);
