import path from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

/** A folder of lib/ may import from those before it, never from those after. */
const LAYERS = [
  ...['runtime', 'common', 'setup', 'tensor', 'distributed', 'nn', 'optim', 'match', 'recipe'],
  ...['graph', 'algorithms', 'schedule', 'modifiers', 'interchange'],
  ...['formats', 'hub', 'data', 'serving', 'evaluation', 'tasks', 'models'],
  ...[
    'compiler',
    'inference',
    'deployment',
    'training',
    'oneshot',
    'evaluate',
    'compress',
    'learn',
    'tfjs',
    'cli',
  ],
];

const forbid = (layers) => ({
  'no-restricted-imports': [
    'error',
    {
      patterns: [
        { regex: `^(\\.\\./)+(${layers.join('|')})/`, message: 'Imports point up the list of layers.' },
      ],
    },
  ],
});

/** One idea a line. */
const TRICKS = {
  'VariableDeclarator[id.type=ArrayPattern][init.type=ArrayExpression]': 'Declare each name by itself.',
  'AssignmentExpression[left.type=ArrayPattern][right.type=ArrayExpression]': 'Assign each name by itself.',
  ':not(ExpressionStatement, ForStatement) > AssignmentExpression': 'Make the assignment a statement.',
  'ObjectExpression > SpreadElement > ObjectExpression': 'List the properties themselves.',
  SequenceExpression: 'Write statements.',
  'ReturnStatement > UnaryExpression[operator=void]': 'Make the call a statement, then return.',
  ':not(ExpressionStatement, ArrowFunctionExpression, ChainExpression) > CallExpression[callee.property.name=push]':
    'Push first, then read the length.',
  'BinaryExpression[operator=instanceof][right.name=/^(TextModel|CausalLM|ResNet|ConvNet|MobileNetV2)$/]':
    'Ask abilitiesOf(model).',
};

const documentedExports = {
  create: (context) => ({
    'ExportNamedDeclaration[declaration]'(node) {
      const { sourceCode } = context;
      const before = node.parent.body[node.parent.body.indexOf(node) - 1];
      const isOverload =
        before?.declaration?.type === 'TSDeclareFunction' &&
        before.declaration.id.name === node.declaration.id?.name;
      const isDocumented = sourceCode.getCommentsBefore(node).some(({ value }) => value.startsWith('*'));
      if (!isOverload && !isDocumented)
        context.report({ node, message: 'An exported name needs a doc comment.' });
    },
  }),
};

const RUNTIME = path.join(import.meta.dirname, 'lib/runtime/');

/** lib/runtime imports only itself, types included. Its Node host may also import Node's modules, and sharp. */
const standsAlone = {
  create(context) {
    const isNodeHost = context.filename.startsWith(`${RUNTIME}hosts/node`);
    const isAllowed = (name) =>
      name.startsWith('.')
        ? path.resolve(path.dirname(context.filename), name).startsWith(RUNTIME)
        : isNodeHost && (name.startsWith('node:') || name === 'sharp');
    const check = (node) => {
      const source = node.source ?? node.argument?.literal;
      if (!source || (typeof source.value === 'string' && isAllowed(source.value))) return;
      context.report({
        node,
        message: 'The runtime imports only itself, and node: modules only in its Node host.',
      });
    };
    return {
      'ImportDeclaration, ImportExpression, TSImportType, ExportAllDeclaration, ExportNamedDeclaration':
        check,
    };
  },
};

export default defineConfig(
  { ignores: ['dist', 'build'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['examples/browser/*.js'], languageOptions: { globals: globals.browser } },
  { files: ['test/**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['lib/**/*.ts', 'bench/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { 'documented-exports': documentedExports } } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
      curly: ['error', 'multi-line', 'consistent'],
      'local/documented-exports': 'error',
      'no-nested-ternary': 'error',
      'no-restricted-syntax': [
        'error',
        ...Object.entries(TRICKS).map(([selector, message]) => ({ selector, message })),
      ],
    },
  },
  LAYERS.slice(0, -1).map((layer, index) => ({
    files: [`lib/${layer}/**`],
    rules: forbid(LAYERS.slice(index + 1)),
  })),
  // Recipes are read with no native code.
  { files: ['lib/recipe/**'], rules: forbid(LAYERS.slice(LAYERS.indexOf('common') + 1)) },
  {
    files: ['lib/runtime/**'],
    plugins: { runtime: { rules: { 'stands-alone': standsAlone } } },
    rules: { 'no-restricted-imports': 'off', 'runtime/stands-alone': 'error' },
  },
  {
    files: ['lib/runtime/**'],
    ignores: ['lib/runtime/hosts/node*.ts'],
    rules: { 'no-restricted-globals': ['error', 'process', 'Buffer', 'require', 'global', 'setImmediate'] },
  },
);
