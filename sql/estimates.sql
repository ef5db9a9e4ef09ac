-- Estimates from one sample, for questions that were not known when it was drawn.

CREATE TABLE visits AS
SELECT value AS id,
       to_timestamp_seconds(1767225600 + value * 25) AS at,
       visitor,
       ['Brazil', 'India', 'India', 'Kenya'][1 + visitor % 4] AS country,
       18 + visitor % 37 + 5 * (visitor % 4) AS age,
       '/page/' || (value * 7 % 23) AS page,
       CASE WHEN value % 100 = 0 THEN 500000 ELSE 200 + value % 3000 END AS bytes,
       value % 97 = 0 AS failed
FROM (SELECT value, CASE WHEN value % 2 = 0 THEN 0 ELSE value * 7919 % 30011 END AS visitor
      FROM range(200000));

-- Distinct visitors from each country, and their average age. Each visitor counts once.
CREATE TABLE sampled_visitors AS
SELECT item['value']['country'] AS country, item['value']['age'] AS age, item['probability'] AS p
FROM (SELECT unnest(sample_items(distinct_sample_state(struct(visitor AS id, country AS country, age AS age), 2000))) AS item
      FROM visits);

SELECT * FROM (SELECT country, round(sum(1 / p)) AS visitors, round(sum(age / p) / sum(1 / p), 1) AS mean_age
               FROM sampled_visitors GROUP BY country) estimated
JOIN (SELECT country, count(*) AS true_visitors, round(avg(age), 1) AS true_mean_age
      FROM (SELECT DISTINCT visitor, country, age FROM visits) GROUP BY country) counted
USING (country) ORDER BY country;

-- Bytes served to one country. A weighted sample holds the few large responses that decide the sum.
SELECT round(sum(item['weight'] / item['probability'])) AS bytes_to_india,
       (SELECT sum(bytes) FROM visits WHERE country = 'India') AS truth
FROM (SELECT unnest(sample_items(weighted_sample_state(country, bytes, 2000))) AS item FROM visits)
WHERE item['value'] = 'India';
