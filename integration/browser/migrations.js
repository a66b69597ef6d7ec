// A seeded story of writes, migrations and restarts. After each step, the live tables of a page in Chromium
// must equal SELECT or, if the table cannot be served as it is, say why they are not live.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { seed, until } from "../../web/test/support.js";
import { mend, migrations, partition, partitionMigrations, writes } from "./migration-steps.js";
import { control, openPage, sql, url } from "./support.js";

const { FAILOVER, KEEPS_SLOT, MIGRATION_ROUNDS = "1" } = process.env;
const select = (query) => control("select", query);

function newDice() {
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: 100_000 });
  let names = 0;
  const below = (n) => numbers.pop() % n;
  return {
    below,
    chance: (p) => below(1000) < p * 1000,
    pick: (list) => list[below(list.length)],
    name: (prefix) => `${prefix}_${++names}`,
    shuffle: (list) =>
      list
        .map((item) => [below(1e6), item])
        .sort(([a], [b]) => a - b)
        .map(([, item]) => item),
  };
}

/** Reads from the catalog what `items` is like now. It returns null if there is no such table. */
async function describe() {
  const [table] = await select(`
    SELECT (SELECT jsonb_agg(jsonb_build_object('name', attname, 'type', atttypid::regtype::text) ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped) AS columns,
      enum_range(NULL::mood) AS moods, k.conname AS "keyName", relkind = 'p' AS partitioned,
      ARRAY(SELECT relid::text FROM pg_partition_tree(t.oid) WHERE isleaf ORDER BY 1) AS parts,
      ARRAY(SELECT relreplident::text FROM pg_class WHERE relkind = 'r'
        AND (oid = t.oid OR oid IN (SELECT relid FROM pg_partition_tree(t.oid)))) AS identities,
      coalesce(NOT k.condeferrable, false) AS "keyIsIdentity", cardinality(k.conkey) = 2 AS "keyHasOwner"
    FROM pg_class t LEFT JOIN pg_constraint k ON k.conrelid = t.oid AND contype = 'p' WHERE relname = 'items'`);
  if (!table) return null;
  const [id, owner, ...others] = table.columns;
  const everyPartHas = (key) => table.identities.every((kind) => kind === "f" || (kind === "d" && key));
  const publishable = everyPartHas(table.keyIsIdentity);
  return {
    ...table,
    id: id.name,
    owner: owner.name,
    others,
    leaves: table.parts.length > 0 ? table.parts : ["items"],
    middle: table.parts.find((name) => name.startsWith("middle")),
    publishable,
    filterable: publishable && owner.name === "owner" && everyPartHas(table.keyHasOwner),
  };
}

const digest = (text) => createHash("sha1").update(text).digest("hex").slice(0, 8);
/** Keeps the report of a failure readable. */
const shorten = (_, value) => (typeof value === "string" && value.length > 40 ? digest(value) : value);
const sorted = (rows) => rows.map((row) => JSON.stringify(Object.entries(row).sort(), shorten)).sort();

/** Waits until one of the page's tables equals a query. With no query, it must say why it is not live. */
async function check(page, name, query) {
  const want = query && sorted(await select(query));
  await until(async () => {
    const { state, rows, why } = await page.evaluate((name) => {
      const { state, rows, error } = window.tables[name].getSnapshot();
      return { state, rows, why: error?.message };
    }, name);
    assert.equal(state, query ? "live" : "connecting", `${name} is ${state}: ${why}`);
    if (query) assert.deepEqual(sorted(rows), want);
    else assert.match(why ?? "", /is not live: .*(no table|not published|no column|replica identity)/);
  });
}

async function checkBoth(page) {
  const table = await describe();
  await check(page, "all", table?.publishable && "SELECT * FROM items");
  await check(page, "own", table?.filterable && "SELECT * FROM items WHERE owner = 1");
}

async function openTables(t) {
  const page = await openPage(t, `${url}/healthz`);
  await page.evaluate(async () => {
    const { connect } = await import("/client.js");
    const gateway = connect(location.origin, { maxRetryDelay: 100 });
    window.tables = { all: gateway.table("items"), own: gateway.table("items", { filter: { owner: 1 } }) };
    window.journal = [];
    const journal = gateway.subscribe("cdc:journal", ({ data }) => window.journal.push(data.record.step), {
      onGap: ({ reason }) => window.journal.push(reason),
    });
    await Promise.all([journal.ready, window.tables.all.ready, window.tables.own.ready]);
  });
  return page;
}

test("live tables equal SELECT after each step", { timeout: 900_000 }, async (t) => {
  const dice = newDice();
  const page = await openTables(t);
  const story = [];
  t.after(() => t.passed || console.log(`seed ${seed}, last steps:\n${story.slice(-25).join("\n")}`));

  /** Runs a step's statements, and reports whether Postgres took them all. */
  const run = async (step, between = () => {}) => {
    for (const [i, statement] of [step(dice, await describe())].flat().entries()) {
      if (i > 0) await between();
      const refusal = await control("try", statement);
      story.push(`${statement} -- ${refusal ?? "done"}`);
      if (refusal) return false;
    }
    return true;
  };
  const write = async (most) => {
    for (let n = dice.below(most + 1); n > 0; n--) await run(dice.pick(writes));
  };
  const act = (action) => {
    story.push(action);
    return control(action);
  };

  const kinds = { ...migrations, ...partitionMigrations };
  const rounds = Array.from({ length: Number(MIGRATION_ROUNDS) }, () => dice.shuffle(Object.keys(kinds)));
  const chosen = rounds.flat().slice(0, FAILOVER ? 10 : undefined);
  const journal = [];
  for (const [step, kind] of chosen.entries()) {
    const failsOver = FAILOVER && step === 5;
    if (failsOver) await act("prepare-failover");
    if (kind in partitionMigrations) await run(partition);
    await write(12);
    await checkBoth(page);

    const restarts = dice.chance(0.3);
    if (restarts) await act("kill");
    await write(2);
    const between = () => restarts || checkBoth(page);
    const done = (await run(kinds[kind], between)) || ((await run(partition)) && (await run(kinds[kind], between)));
    assert.ok(done, `Postgres refused to ${kind}`);
    if (failsOver) await act("failover");
    if (failsOver && KEEPS_SLOT === "false") journal.push("slot_lost");
    if (dice.chance(0.5)) await write(4);
    if (restarts) await act("start");
    await checkBoth(page);

    // Another table's subscriber notices none of this.
    await sql(`INSERT INTO journal VALUES (${step})`);
    journal.push(step);
    await until(async () => assert.deepEqual(await page.evaluate(() => window.journal), journal));
    if (!(await describe()).filterable && dice.chance(0.8)) await run(mend);
  }
});
