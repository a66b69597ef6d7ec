import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Rates, SPAN } from "../console/rates.js";
import { range, seed } from "./support.js";

const page = (counts, next) => ({
  channels: Object.entries(counts).map(([channel, events]) => ({ channel, events })),
  next,
});
const values = (points) => points.map((point) => point.value);

test("the area under a channel's rate is its events, however unevenly it is polled", () => {
  const polls = fc.array(fc.tuple(fc.integer({ min: 1, max: 5000 }), fc.nat(1e6)), { maxLength: 20 });
  const property = fc.property(fc.nat(), polls, (events, polls) => {
    const rates = new Rates();
    let at = 0;
    rates.add(page({ a: events }), at);
    for (const [wait, more] of polls) {
      [at, events] = [at + wait, events + more];
      rates.add(page({ a: events }), at);
    }
    assert.deepEqual(
      values(rates.of("a")).map((value, i) => Math.round((value * polls[i][0]) / 1000)),
      polls.map(([, more]) => more),
    );
  });
  fc.assert(property, { seed });
});

test("a counter that starts again, or a channel that joins a partial list, makes no spike", () => {
  const rates = new Rates();
  rates.add(page({ a: 1000 }), 0);
  rates.add(page({ a: 3, fresh: 5 }, "more"), 1000);
  rates.add(page({ a: 4, old: 1e6 }, "more"), 2000);
  assert.deepEqual(values(rates.total), [8, 1]);
  assert.deepEqual(rates.of("fresh"), []);
});

test("only the last two minutes are kept", () => {
  const rates = new Rates();
  for (const second of range(1000)) rates.add(page({ a: second }), second * 1000);
  assert.deepEqual([rates.total.length, rates.of("a").length], [SPAN / 1000 + 1, SPAN / 1000 + 1]);
});
