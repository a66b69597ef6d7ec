// What migrations.js does to the table `items`. Each function takes the table as it is now, and gives SQL.
// Postgres may refuse that SQL, as it would a developer's.

const sqlForEachPart = (table, clause) =>
  ["items", ...table.parts].map((name) => `ALTER TABLE ${name} ${clause};`).join(" ");

function someValue(dice, table, { type }) {
  if (dice.chance(0.1)) return "NULL";
  if (type === "mood") return `'${dice.pick(table.moods)}'`;
  if (type === "uuid") return "gen_random_uuid()";
  if (type === "integer[]") return `'{${dice.below(9)}}'`;
  // Text this long, and this hard to compress, is stored apart from its row.
  const long = "(SELECT string_agg(md5(random()::text), '') FROM generate_series(1, 300))";
  return type === "text" && dice.chance(0.3) ? long : `'${dice.below(100)}'`;
}

function insertInto(name, id, dice, table) {
  const columns = [table.id, table.owner, ...table.others.map((column) => column.name)];
  const values = [id, 1 + dice.below(2), ...table.others.map((column) => someValue(dice, table, column))];
  return `INSERT INTO ${name} (${columns}) VALUES (${values});`;
}

const insert = (dice, table) => insertInto("items", dice.below(30), dice, table);

export const writes = [
  insert,
  insert,
  insert,
  insert,
  (dice, table) => {
    const column = dice.pick(table.others);
    return `UPDATE items SET ${column.name} = ${someValue(dice, table, column)} WHERE ${table.id} % 3 = ${dice.below(3)}`;
  },
  (dice, { id, owner }) => `UPDATE items SET ${owner} = 3 - ${owner} WHERE ${id} % 4 = ${dice.below(4)}`,
  (dice, { id }) => `UPDATE items SET ${id} = ${dice.below(30)} WHERE ${id} = (SELECT min(${id}) FROM items)`,
  (_, { id }) => `UPDATE items SET ${id} = (${id} + 1) % 30`,
  (dice, { id }) => `DELETE FROM items WHERE ${id} % 10 = ${dice.below(10)}`,
];

/** Makes `fresh`, with the columns of `items` and about half of its rows. */
function copy(dice, table, partitioned) {
  const create = `CREATE TABLE fresh (LIKE items, PRIMARY KEY (${table.id}))`;
  const [low, rest] = [dice.name("part"), dice.name("part")];
  const parts = `PARTITION BY RANGE (${table.id});
    CREATE TABLE ${low} PARTITION OF fresh FOR VALUES FROM (0) TO (10); ALTER TABLE ${low} REPLICA IDENTITY FULL;
    CREATE TABLE ${rest} PARTITION OF fresh DEFAULT; ALTER TABLE ${rest} REPLICA IDENTITY FULL`;
  return `${create} ${partitioned ? parts : ""}; ALTER TABLE fresh REPLICA IDENTITY FULL;
    INSERT INTO fresh SELECT * FROM items WHERE ${table.id} % 5 <> ${dice.below(5)} ON CONFLICT DO NOTHING;`;
}

const swap = (partitioned) => (dice, table) =>
  `${copy(dice, table, partitioned)} ALTER TABLE items RENAME TO old; ALTER TABLE fresh RENAME TO items; DROP TABLE old`;

const dropKey = (table) => (table.keyName ? `ALTER TABLE items DROP CONSTRAINT ${table.keyName};` : "");
const addColumn = (definition) => (dice) => `ALTER TABLE items ADD ${dice.name("c")} ${definition}`;

/** Clears the way for a partition of the ids from 10 to 19. */
const freeRange = (table) => `${table.middle ? `DROP TABLE ${table.middle};` : ""}
  DELETE FROM items WHERE ${table.id} BETWEEN 10 AND 19;`;

export const migrations = {
  "add a column": addColumn("text"),
  "add a column with a default": addColumn("int DEFAULT 3"),
  "add a column with a volatile default": addColumn("uuid DEFAULT gen_random_uuid()"),
  "add an array": addColumn("int[] DEFAULT '{1}'"),
  "drop a column": (dice, table) =>
    `ALTER TABLE items DROP ${dice.pick(table.others).name}, ADD ${dice.name("c")} text`,
  "rename a column": (dice, table) => `ALTER TABLE items RENAME ${dice.pick(table.others).name} TO ${dice.name("c")}`,
  "rename the key's column": (dice, { id }) => `ALTER TABLE items RENAME ${id} TO ${dice.name("id")}`,
  "rename the filter's column": (dice, { owner }) => `ALTER TABLE items RENAME ${owner} TO ${dice.name("owner")}`,
  "change a type": (dice, table) => `ALTER TABLE items ALTER ${dice.pick(table.others).name} TYPE text`,
  "rewrite a column": (_, { owner }) => `ALTER TABLE items ALTER ${owner} TYPE int USING 3 - ${owner}`,
  "add a label": (dice) => `ALTER TYPE mood ADD VALUE '${dice.name("m")}' BEFORE 'glad'`,
  "rename a label": (dice, { moods }) =>
    `ALTER TYPE mood RENAME VALUE '${moods[0]}' TO '${dice.name("m")}'; ${addColumn("mood DEFAULT 'glad'")(dice)}`,
  "widen the key": (_, table) => `${dropKey(table)} ALTER TABLE items ADD PRIMARY KEY (${table.id}, ${table.owner});
    ${sqlForEachPart(table, "REPLICA IDENTITY DEFAULT")}`,
  "defer the key": (_, table) => `${dropKey(table)} ALTER TABLE items ADD PRIMARY KEY (${table.id}) DEFERRABLE`,
  "drop the key": (_, table) => `${dropKey(table)} INSERT INTO items SELECT * FROM items LIMIT 3`,
  "narrow the identity": (dice, table) => `ALTER TABLE ${dice.pick(table.leaves)} REPLICA IDENTITY DEFAULT`,
  "take the identity away": (dice, table) => `ALTER TABLE ${dice.pick(table.leaves)} REPLICA IDENTITY NOTHING`,
  "write under another schema": (_, { owner }) => `ALTER SCHEMA public RENAME TO away;
    UPDATE away.items SET ${owner} = 3 - ${owner}; ALTER SCHEMA away RENAME TO public`,
  truncate: () => "TRUNCATE items",
  "swap in a plain table": swap(false),
  "drop the table and make it again": (dice, table) => [
    `${copy(dice, table, false)} DROP TABLE items`,
    "ALTER TABLE fresh RENAME TO items",
  ],
  "write under another name": (_, { owner }) =>
    `ALTER TABLE items RENAME TO away; UPDATE away SET ${owner} = 3 - ${owner}; ALTER TABLE away RENAME TO items`,
};

/** These need a partitioned table, which `partition` gives. */
export const partitionMigrations = {
  "create a partition": (dice, table) =>
    `${freeRange(table)} CREATE TABLE ${dice.name("middle")} PARTITION OF items FOR VALUES FROM (10) TO (20)`,
  "attach a partition": (dice, table) => {
    const name = dice.name("middle");
    return `${freeRange(table)} CREATE TABLE ${name} (LIKE items); ALTER TABLE ${name} REPLICA IDENTITY FULL;
      ${insertInto(name, 15, dice, table)} ALTER TABLE items ATTACH PARTITION ${name} FOR VALUES FROM (10) TO (20)`;
  },
  "detach a partition": (dice, table) => `ALTER TABLE items DETACH PARTITION ${dice.pick(table.parts)}`,
  "truncate a partition": (dice, table) => `TRUNCATE ${dice.pick(table.parts)}`,
};
export const partition = swap(true);

/** Makes the table one that can be published and filtered. */
export const mend = (_, table) => `${sqlForEachPart(table, "REPLICA IDENTITY FULL")}
  ${table.owner === "owner" ? "" : `ALTER TABLE items RENAME ${table.owner} TO owner`}`;
