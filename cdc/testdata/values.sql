-- Types for the values in values_test.go.
CREATE TYPE weather AS ENUM ('fair', 'rain, "heavy"', 'NULL', '');
CREATE DOMAIN ratio AS numeric(6,3) CHECK (VALUE >= 0);
CREATE DOMAIN strict_ratio AS ratio CHECK (VALUE <= 1);
CREATE DOMAIN moments AS timestamptz[];
CREATE DOMAIN code AS char(4);
CREATE DOMAIN crate AS box;
CREATE DOMAIN paper AS jsonb;
CREATE TYPE address AS (street text, "No." int);
CREATE TYPE visit AS (at timestamptz, places address[], home address, note jsonb, paid boolean, sky weather, share ratio);
CREATE TYPE lone AS (only_field text);
CREATE TYPE hollow AS ();
CREATE TYPE thinned AS (a int, b text, c boolean);
ALTER TYPE thinned DROP ATTRIBUTE b;
CREATE TYPE wordrange AS RANGE (subtype = text);
CREATE TABLE referred (id int PRIMARY KEY, made date);
CREATE EXTENSION citext;
CREATE EXTENSION hstore;
