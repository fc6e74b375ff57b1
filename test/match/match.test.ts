import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';

const { nn, isMatch, matchModulesSet } = st;

const dict = (items) => new nn.ModuleDict(items);
const linear = () => new nn.Linear(1, 1);
const layer = (experts) =>
  dict({
    norm: new nn.LayerNorm(1),
    mlp: dict({
      experts: new nn.ModuleList(
        Array.from({ length: experts }, () => dict({ up: linear(), down: linear() })),
      ),
    }),
  });
const model = dict({ layers: new nn.ModuleList([layer(3), layer(2)]), head: linear() });
const nameOf = new Map(model.namedModules().map(([name, module]) => [module, name]));
const sets = (...args) =>
  [...matchModulesSet(model, ...args)].map((group) =>
    group.map((modules) => modules.map((m) => nameOf.get(m))),
  );

test.each([
  ['a.b', 'a.b', true],
  ['a.b', 'a', false],
  ['a.b', 're:a', true],
  ['a.b', 're:b', false],
  ['a.b', 're:x|b', false],
  ['a.b.c', 're:a\\.b\\Z', false],
  ['a.b', 're:\\Aa\\.b\\Z', true],
  ['A.a', 're:(?i)(?P<x>a)\\.(?P=x)', true],
  ['aa]', 're:a{,2}[]](?#note)$', true],
  ['x', 'Linear', true],
  ['x', 'Module', true],
  ['x', 're:Linear', false],
])('%s against %s is %s', (name, target, expected) => {
  expect(isMatch(name, new (class Mine extends nn.Linear {})(1, 1), target)).toBe(expected);
});

test('a broken pattern is named', () => {
  expect(() => isMatch('a', linear(), 're:(')).toThrow("'re:(' is not a valid regular expression");
});

test('modules and parameters, less the ignored', () => {
  const ignore = ['re:layers.0', 're:.*down'];
  expect([...st.matchNamedModules(model, 'Linear', { ignore })].map(([name]) => name)).toEqual([
    'layers.1.mlp.experts.0.up',
    'layers.1.mlp.experts.1.up',
    'head',
  ]);
  expect([...st.matchNamedParameters(model, ['re:head', 'head.bias'], { ignore: 're:.*weight' })]).toEqual([
    ['head.bias', model.get('head'), model.get('head').bias],
  ]);
});

test('matchTargets puts names before patterns before classes', () => {
  expect(st.matchTargets('head', linear(), ['Linear', 're:h', 'other', 'head'])).toEqual([
    'head',
    're:h',
    'Linear',
  ]);
});

test('a narrow match excludes parents and children', () => {
  const narrow = (target) => st.isNarrowMatch(model, target, 'layers.0.mlp');
  expect(['re:.*mlp$', 're:.*mlp', 're:layers'].map(narrow)).toEqual([true, false, false]);
});

test.each([
  [[], ''],
  [['abc', 'ab'], ''],
  [['ab', 'ab.a'], 'ab'],
  [['a.b.c', null, 'a.b.d', 'a.b'], 'a.b'],
])('the common ancestor of %j is %j', (names, expected) => {
  expect(st.getLowestCommonAncestorName(names)).toBe(expected);
});

describe('matchModulesSet', () => {
  test('one norm pairs with all of its experts, in the order of the targets', () => {
    expect(sets(['re:.*up$', 'LayerNorm'])).toEqual([
      [[0, 1, 2].map((i) => `layers.0.mlp.experts.${i}.up`), ['layers.0.norm']],
      [[0, 1].map((i) => `layers.1.mlp.experts.${i}.up`), ['layers.1.norm']],
    ]);
  });

  test('targets inside each expert give a group for each', () => {
    expect(sets(['re:.*up$', 're:.*down$'], { ignore: 're:layers.0' })).toEqual(
      [0, 1].map((i) => [[`layers.1.mlp.experts.${i}.up`], [`layers.1.mlp.experts.${i}.down`]]),
    );
  });

  test('no match yields nothing, and an incomplete group is an error', () => {
    expect(sets(['nothing', 'none'])).toEqual([]);
    expect(() => sets(['head', 'tail'])).toThrow('found head, but missing tail');
  });

  test('a module that matches twice is an error unless allowed', () => {
    expect(() => sets(['head', 're:h'])).toThrow('matches several targets');
    expect(sets(['head', 're:h'], { errorOnModuleRematch: false })).toEqual([[['head'], ['head']]]);
  });
});
