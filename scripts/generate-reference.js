// @ts-check
// Writes recipes/schema.json and docs/modifiers.md from the modifiers' own schemas and doc comments.
// With --check, it fails if either is out of date.
import fs from 'node:fs';
import prettier from 'prettier';
import { modifiers } from 'sparsetorch';
import { z } from 'zod';

const root = new URL('..', import.meta.url);
const snakeCase = (/** @type {string} */ name) =>
  name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
const sources = fs
  .readdirSync(new URL('lib/modifiers', root), { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => fs.readFileSync(new URL(`lib/modifiers/${name}`, root), 'utf8'))
  .join('\n');

/** @param {string} type */
function summaryOf(type) {
  const comment = new RegExp(String.raw`/\*\*((?:(?!\*/)[^])*)\*/\s*export class ${type}\b`).exec(sources);
  if (!comment) throw new Error(`${type} has no doc comment.`);
  return comment[1]
    .replace(/\n\s*\*/g, ' ')
    .replace(/\s+/g, ' ')
    .trim();
}

/**
 * Free-form values become "anything", and safe-integer bounds go.
 * @param {any} schema
 * @returns {any}
 */
function simplified(schema) {
  if (Array.isArray(schema)) return schema.map(simplified);
  if (typeof schema !== 'object' || schema === null) return schema;
  const isNoise = (/** @type {[string, unknown]} */ [key, value]) =>
    /^(\$|propertyNames$)/.test(key) || Math.abs(Number(value)) === Number.MAX_SAFE_INTEGER;
  if (JSON.stringify(schema.anyOf?.at(-1)?.additionalProperties ?? {}).includes('$ref'))
    return simplified({ ...schema, anyOf: undefined });
  return Object.fromEntries(
    Object.entries(schema)
      .filter((entry) => !isNoise(entry) && entry[1] !== undefined)
      .map(([key, value]) => [key, simplified(value)]),
  );
}

const catalogue = Object.entries(modifiers)
  .filter(([type]) => /.Modifier$/.test(type))
  .map(([type, Class]) => ({
    type,
    summary: summaryOf(type),
    keys: Object.entries(/** @type {any} */ (Class).shape).map(([key, shape]) => ({
      key: snakeCase(key),
      isRequired: !shape.safeParse(undefined).success,
      schema: simplified(z.toJSONSchema(shape, { unrepresentable: 'any' })),
    })),
  }));

/**
 * Recipes also write numbers as `eval(...)` or in quotes, flags as 0 and 1, and names as numbers.
 * @param {any} schema
 * @returns {any}
 */
function asWritten(schema) {
  const { default: fallback, description, ...rest } = schema;
  const others = { number: 'number', integer: 'number', boolean: 'flag', string: !schema.enum && 'index' }[
    /** @type {'number'} */ (schema.type)
  ];
  for (const key of ['items', 'additionalProperties'])
    if (typeof rest[key] === 'object') rest[key] = asWritten(rest[key]);
  if (rest.anyOf) rest.anyOf = rest.anyOf.map(asWritten);
  return {
    ...(others ? { anyOf: [rest, { $ref: `#/definitions/${others}` }] } : rest),
    default: fallback,
    description,
  };
}

function jsonSchema() {
  const reference = (/** @type {string} */ name) => ({ $ref: `#/definitions/${name}` });
  const expression = { type: 'string', pattern: String.raw`^(eval\(.*\)|[-+]?[\d._]+([eE][-+]?\d+)?)$` };
  const definitions = catalogue.map(({ type, summary, keys }) => {
    const properties = keys.map(({ key, schema, isRequired }) => [
      key,
      isRequired || 'default' in schema
        ? asWritten(schema)
        : { anyOf: [asWritten(schema), { type: 'null' }] },
    ]);
    const required = keys.filter(({ isRequired }) => isRequired).map(({ key }) => key);
    return [
      type,
      {
        title: type,
        description: summary,
        type: 'object',
        properties: Object.fromEntries(properties),
        patternProperties: { '^log_(types|frequency)$': {} },
        required,
        additionalProperties: false,
      },
    ];
  });
  const byName = {
    type: 'object',
    properties: Object.fromEntries(catalogue.map(({ type }) => [type, reference(type)])),
    additionalProperties: false,
  };
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'sparsetorch recipe',
    ...reference('stage'),
    definitions: {
      stage: { patternProperties: { modifiers: reference('modifiers'), _stage$: reference('stage') } },
      modifiers: {
        anyOf: [
          { type: 'array', items: { anyOf: catalogue.map(({ type }) => reference(type)) } },
          byName,
          { type: 'null' },
        ],
      },
      number: expression,
      flag: { anyOf: [{ enum: [0, 1, 'True', 'False', 'true', 'false'] }, expression] },
      index: { type: 'integer' },
      ...Object.fromEntries(definitions),
    },
  };
}

/**
 * @param {any} schema
 * @returns {string}
 */
function inWords(schema) {
  if (schema.anyOf) return [...new Set(schema.anyOf.map(inWords))].join(', or ');
  if (schema.enum) return schema.enum.map((/** @type {string} */ value) => `\`${value}\``).join(', ');
  const { minimum, exclusiveMinimum, maximum } = schema;
  const bounds =
    maximum !== undefined
      ? ` from ${minimum} to ${maximum}`
      : minimum !== undefined
        ? ` from ${minimum}`
        : exclusiveMinimum !== undefined
          ? ` above ${exclusiveMinimum}`
          : '';
  const words = {
    number: 'number',
    integer: 'whole number',
    boolean: 'flag',
    string: 'name',
    array: 'list',
    object: 'map',
    null: 'null',
  };
  return (words[/** @type {'number'} */ (schema.type)] ?? 'anything') + bounds;
}

function markdown() {
  const sections = catalogue.map(({ type, summary, keys }) => {
    const rows = keys
      .filter(({ key }) => !/^(start|end)_epoch$/.test(key))
      .map(
        ({ key, schema, isRequired }) =>
          `| \`${key}\` | ${schema.description ?? inWords(schema)} | ${isRequired ? 'required' : 'default' in schema ? `\`${JSON.stringify(schema.default).replaceAll('"', '')}\`` : ''} |`,
      );
    return `## ${type}\n\n${summary}\n\n${rows.length > 0 ? `| Key | Value | Default |\n|---|---|---|\n${rows.join('\n')}\n` : ''}`;
  });
  return `# Modifier reference\n\n\`npm run reference\` generates this page. Every modifier also takes \`start_epoch\` and \`end_epoch\`.\n[Recipes](recipes.md), [pruning](pruning.md), [quantization](quantization.md) and [one-shot compression](oneshot.md) explain the keys.\n\n${sections.join('\n')}`;
}

for (const [name, text] of [
  ['recipes/schema.json', JSON.stringify(jsonSchema())],
  ['docs/modifiers.md', markdown()],
]) {
  const file = new URL(name, root);
  const formatted = await prettier.format(text, { ...(await prettier.resolveConfig(file)), filepath: name });
  if (!process.argv.includes('--check')) fs.writeFileSync(file, formatted);
  else if (fs.readFileSync(file, 'utf8') !== formatted)
    throw new Error(`${name} is out of date. Run \`npm run reference\`.`);
}
