-- A stratified split for training and testing, and a bootstrap interval.

CREATE TABLE scans AS
SELECT value AS id, value / 4 AS patient, value / 4 % 25 = 0 AS ill,
       exp(3 * seeded_random(value)) AS size
FROM range(4000);

-- Each part gets its share of the few ill patients, and no patient is in two parts.
SELECT split, ill, count(DISTINCT patient) AS patients, count(*) AS scans
FROM split_rows(scans, {train: 0.8, valid: 0.1, test: 0.1}, strata => ill, unit => patient, seed => 1)
GROUP BY split, ill ORDER BY split, ill;

-- A 95% interval for the median. Each of 200 copies of the table is drawn again, with replacement.
WITH copies AS (SELECT copy, id, size FROM scans, range(200) AS numbers(copy)),
medians AS (
    SELECT median(size) AS middle
    FROM sample_rows(copies, fraction => 1, with_replacement => true, strata => copy, row_id => (copy, id))
    GROUP BY copy)
SELECT percentile_cont(0.025) WITHIN GROUP (ORDER BY middle) AS low,
       percentile_cont(0.975) WITHIN GROUP (ORDER BY middle) AS high
FROM medians;
