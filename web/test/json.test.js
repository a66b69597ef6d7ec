import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseJSON, stringifyJSON } from "../client.js";
import { seed } from "./support.js";

const big = fc.bigInt({ min: 2n ** 53n, max: 10n ** 40n }).chain((n) => fc.constantFrom(n, -n));
const pieces = ['"', "\\", ":", ",", " ", "[", "]", "{", "}", "-", ".", "e", "0", "9007199254740993", "\n", "é"];
const awkward = fc.array(fc.constantFrom(...pieces)).map((parts) => parts.join(""));
const fraction = fc.double({ min: -1e15, max: 1e15, noNaN: true }).filter((n) => !Object.is(n, -0));
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(big, fc.maxSafeInteger(), fraction, awkward, fc.string({ unit: "binary" }), fc.constantFrom(null, true)),
    fc.array(tie("value")),
    fc.dictionary(fc.oneof(awkward, fc.constant("__proto__")), tie("value"), { noNullPrototype: true }),
  ),
}));

test("any value comes back from its text", () => {
  const property = fc.property(value, fc.constantFrom(0, 2), (v, indent) => {
    assert.deepEqual(parseJSON(stringifyJSON(v, indent)), v);
  });
  fc.assert(property, { seed, numRuns: 1000 });
});

test("damaged text is refused or read just as JSON.parse does it, but for rounding", () => {
  const rounded = (v) => JSON.stringify(v, (_, n) => (typeof n === "bigint" ? Number(n) : n));
  const outcomes = new Set();
  const property = fc.property(value, fc.nat(), fc.nat(3), fc.constantFrom("", ...pieces), (v, where, cut, piece) => {
    const whole = stringifyJSON([2n ** 60n, v]);
    const at = where % whole.length;
    const text = whole.slice(0, at) + piece + whole.slice(at + cut);
    let want;
    try {
      want = JSON.parse(text);
    } catch {
      outcomes.add("refused");
      return assert.throws(() => parseJSON(text), SyntaxError);
    }
    outcomes.add("read");
    assert.equal(rounded(parseJSON(text)), rounded(want));
  });
  fc.assert(property, { seed, numRuns: 3000 });
  assert.equal(outcomes.size, 2);
});

test("only integers that a number cannot hold become bigints", () => {
  const text = '[9007199254740991,9007199254740992,-9007199254740993,0.12345678901234567,1e30,"9007199254740993"]';
  const want = [2 ** 53 - 1, 2n ** 53n, -(2n ** 53n) - 1n, 0.12345678901234566, 1e30, "9007199254740993"];
  assert.deepEqual(parseJSON(text), want);
  assert.equal(parseJSON("18446744073709551615"), 2n ** 64n - 1n);
  assert.throws(() => parseJSON("{12345678901234567890:1}"), SyntaxError);
});

test("a message of the largest size, all escapes, is read", () => {
  const text = '"'.repeat(8 << 20);
  assert.deepEqual(parseJSON(stringifyJSON([text, 2n ** 60n])), [text, 2n ** 60n]);
});

test("a page's own BigInt.prototype.toJSON does not turn integers into strings", (t) => {
  BigInt.prototype.toJSON = function () {
    return String(this);
  };
  t.after(() => delete BigInt.prototype.toJSON);
  assert.equal(stringifyJSON({ n: 2n ** 60n }), '{"n":1152921504606846976}');
});

test("what JSON cannot hold is refused", () => {
  for (const v of [undefined, { total: Number.NaN }, [Infinity]]) {
    assert.throws(() => stringifyJSON(v), { code: "bad_request", message: /JSON has no/ });
  }
});
