// @ts-check
// recipes/schema.json, for editors.
import { catalogue } from './catalogue.js';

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

/** The schema as an object. */
export function jsonSchema() {
  const reference = (/** @type {string} */ name) => ({ $ref: `#/definitions/${name}` });
  const expression = { type: 'string', pattern: String.raw`^(eval\(.*\)|[-+]?[\d._]+([eE][-+]?\d+)?)$` };
  const definitions = catalogue.map(({ type, summary, keys }) => {
    const properties = keys.map(({ key, schema, isRequired, meaning }) => {
      const isSet = isRequired || 'default' in schema;
      const value = isSet ? asWritten(schema) : { anyOf: [asWritten(schema), { type: 'null' }] };
      return [key, { ...value, description: meaning }];
    });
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
